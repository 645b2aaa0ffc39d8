"""Data and lab files, as historians, analysers and spreadsheets write them.

grids -> header -> layout -> reading -> data or lab: from bytes to cells, to named columns, to series,
to batches of numbers, to rows in time order.
"""

from service.sources.files.data import DataSet, open_data
from service.sources.files.lab import MAX_LAB_BYTES, LabFile, LabRow, read_lab
from service.sources.files.names import Wanted

__all__ = ["MAX_LAB_BYTES", "DataSet", "LabFile", "LabRow", "Wanted", "open_data", "read_lab"]
