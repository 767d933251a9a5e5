"""Starting and ending ranks: on this machine, on other hosts, or under the user's launcher.

Start reading at `manager.py`.
"""
