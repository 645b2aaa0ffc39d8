"""Data and lab files, as historians, analysers and spreadsheets write them."""

from service.sources.files.clean import DataSet, LabFile, LabRow, Wanted, open_data, read_lab

__all__ = ["DataSet", "LabFile", "LabRow", "Wanted", "open_data", "read_lab"]
