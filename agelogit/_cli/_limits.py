"""What the command refuses at once. docs/command_line.md lists them."""

FILE_BYTES = 2 * 2**30
UNPACKED_BYTES = 2 * 2**30  # a workbook or a Parquet file
SHEET_CELLS = 100_000_000  # from A1 to the last row and column that hold anything
ROWS = 20_000_000
ROWS_TO_HEADER = 100
AGES = 500
LEVELS = 200
RISKS = 50_000_000  # rows times ages, in `predict`
