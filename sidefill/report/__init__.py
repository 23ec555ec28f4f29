"""The findings of a fit, as an HTML report, a workbook, and data for the web page."""
