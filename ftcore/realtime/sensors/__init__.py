"""Bring vibration sensors' readings to the loop, so that no source can hold it up."""
