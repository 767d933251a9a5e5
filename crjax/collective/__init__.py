"""The round protocol, its transports, and starting and ending ranks.

`node`, `downlink` and `uplink` make the protocol's decisions, and call no MPI. `wire` and
`transports` make the MPI calls. `root` and `worker` join the two.
"""
