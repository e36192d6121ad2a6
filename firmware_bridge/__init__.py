"""The serial frame format between a microcontroller and the daemon. See docs/frames.md."""

from firmware_bridge.decoder import Decoder, DecoderCounts
from firmware_bridge.frame import Frame, FrameError, encode

__all__ = ["Decoder", "DecoderCounts", "Frame", "FrameError", "encode"]
