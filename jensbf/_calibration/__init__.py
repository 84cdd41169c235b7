"""The posterior of many fixed unknowns from few runs, by tempered ensemble Kalman updates."""
