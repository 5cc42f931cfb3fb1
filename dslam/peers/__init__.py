"""Tracking without a server: `dslam.Device`, its messages, and the replay of a recording. See docs/peer-to-peer.md."""
