"""Where a field's cells lie, their areas, and regridding."""
