"""A model in named symbols, and its transcription to stages."""
