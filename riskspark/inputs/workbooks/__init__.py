"""Workbooks of Excel and LibreOffice, read as they look on the screen."""
