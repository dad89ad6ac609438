"""Devices that recorded one event, each on its own clock. NumPy only.

A clock has a lag, or sampling-time offset, and a sampling-rate offset (SRO). Messages and public
names call the latter a drift.
"""
