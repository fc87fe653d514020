"""The visits, calendar and subjects, checked and joined into `Data`."""
