"""A replay's trends as a Plotly figure, which a notebook shows inline."""

import html
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from plotly.graph_objects import Figure, Scatter
from plotly.subplots import make_subplots

from estimators.estimator import Z_95
from plant_models.errors import suggest
from service.config.plan import SensorPlan
from service.errors import UserError
from service.outputs.page.charts import key_names

_MOST_POINTS = 4000
_INK, _MUTED, _BAND, _ALARM = "#1d232a", "#8a939e", "#dcdfe4", "#b3261e"


def trends(
    plan: SensorPlan,
    published: pd.DataFrame,
    best: pd.DataFrame,
    lab: pd.DataFrame,
    alarms: pd.DataFrame,
    variables: Sequence[str],
) -> Figure:
    """A chart for each variable. `published` is as it was live, and `best` the revised or smoothed rows."""
    known = [name for name in best.columns if f"{name}_std" in best.columns]
    if unknown := [name for name in variables if name not in known]:
        raise UserError(f'there is no variable "{unknown[0]}". {suggest(str(unknown[0]), known)}')
    names = list(variables or key_names(plan))
    figure = make_subplots(len(names), 1, shared_xaxes=True, vertical_spacing=0.12 / len(names))
    for row, name in enumerate(names, 1):
        for trace in _traces(plan, name, _thinned(published, name), _thinned(best, name), lab):
            figure.add_trace(
                trace.update(legendgroup=trace.name, showlegend=row == 1 and bool(trace.name)), row, 1
            )
        unit = plan.display.unit(
            name, plan.model.variables[name].unit if name in plan.model.variables else ""
        )
        figure.update_yaxes(title_text=html.escape(f"{name}, {unit}" if unit else name), row=row, col=1)
        for onset in alarms.loc[alarms["subject"] == name, "onset"].head(50):
            figure.add_vline(onset, row=row, col=1, line={"color": _ALARM, "width": 1})
    elapsed = best["time"].dtype.kind == "f"
    figure.update_xaxes(title_text="Elapsed seconds" * elapsed, row=len(names), col=1)
    margin, legend = {"l": 60, "r": 20, "t": 40, "b": 40}, {"orientation": "h", "y": 1, "yanchor": "bottom"}
    figure.update_layout(template="simple_white", height=100 + 200 * len(names), margin=margin, legend=legend)
    return figure


def _traces(
    plan: SensorPlan, name: str, published: pd.DataFrame, best: pd.DataFrame, lab: pd.DataFrame
) -> list[Scatter]:
    shown, variable = plan.display[name], plan.model.variables.get(name)
    bounds = variable.bounds if variable else (-np.inf, np.inf)

    def line(title: str, frame: pd.DataFrame, z: float = 0, **style: Any) -> Scatter:
        values = (frame[name] + z * frame[f"{name}_std"]).clip(*bounds)
        return Scatter(
            x=frame["time"], y=values * shown.factor + shown.offset, name=title, mode="lines", **style
        )

    traces = [
        line("", best, -Z_95, line={"width": 0}, hoverinfo="skip"),
        line("95 % band", best, Z_95, line={"width": 0}, hoverinfo="skip", fill="tonexty", fillcolor=_BAND),
        line("As published", published, line={"color": _MUTED, "width": 1, "dash": "dot"}),
        line("Estimate", best, line={"color": _INK, "width": 1.75}),
    ]
    if name in plan.assays and len(lab):
        marker = {"color": np.where(lab["status"] == "applied", _INK, _ALARM), "symbol": "diamond", "size": 8}
        values = lab[name].astype(float) * shown.factor + shown.offset
        traces.append(
            Scatter(
                x=lab["sampled_at"], y=values, name="Lab", mode="markers", marker=marker, text=lab["status"]
            )
        )
    return traces


def _thinned(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    """The least and greatest of each stretch, so that no peak is lost."""
    if len(frame) <= _MOST_POINTS:
        return frame
    values = frame[name].dropna()
    stretches = values.groupby(values.index // (2 * len(frame) // _MOST_POINTS + 1))
    return frame.loc[sorted({*stretches.idxmin(), *stretches.idxmax()})]
