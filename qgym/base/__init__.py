"""What every layer needs: compilation, random streams, checked settings, files, progress."""
