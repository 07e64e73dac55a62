"""The measurements' noise, estimated from their residuals."""
