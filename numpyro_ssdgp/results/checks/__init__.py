"""Reading a fit and checking it against its own data: residuals, outliers and the summary."""
