"""Data and lab files, as historians, analysers and spreadsheets write them. They are read in five stages:

open            opening (text, workbooks, parquet)      bytes to grids of cells
find the table  parts, tables                           the sheet or section, its names and its labels
give roles      layout (names, time_columns, quality)   which column is what
parse           reader (time_axis, times, values)       batches of times and numbers
check the whole data (spool) or lab, with checks        rows in time order, or lab results

Throughout, `at` is the index of a column or a row, and `line` is a row's number in the file. A stamp is a
date with a time of day, and a clock is a time of day alone. Labels are the rows of kinds and units under
a header. The sample is a table's first data rows, from which most choices are made.
"""

from service.sources.files.context import Wanted
from service.sources.files.data import BLANK, DataSet, open_data
from service.sources.files.lab import LabFile, LabRow, read_lab

__all__ = ["BLANK", "DataSet", "LabFile", "LabRow", "Wanted", "open_data", "read_lab"]
