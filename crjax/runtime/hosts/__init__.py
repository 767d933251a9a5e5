"""Workers on the machines that the `hosts` option names, which may come and go during a run.

Start reading at `host_group.py`.
"""
