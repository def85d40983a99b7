"""Caches of compiled programs: on disk for later processes, and bounded in memory."""
