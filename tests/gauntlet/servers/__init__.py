"""Throwaway servers, and the handles by which faults reach them."""
