"""The `bilinear` model, Y = XMZ + E, under the spectral scaled Student prior."""
