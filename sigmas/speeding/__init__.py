"""Speed Up: fits a shortcut to renders that the user has made anyway."""
