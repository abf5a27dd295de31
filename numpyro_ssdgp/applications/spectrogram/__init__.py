"""The spectrogram, with the filters that only it uses."""
