"""From files to series of frames. `loading.load_study` is the way in."""
