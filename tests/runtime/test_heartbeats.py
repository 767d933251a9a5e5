"""What the root counts as silence."""

from crjax.protocol import messages
from crjax.protocol.in_memory import InMemoryNetwork
from crjax.runtime.root import Root


def test_a_long_set_up_is_not_silence_once_the_worker_has_reported():
    network = InMemoryNetwork(3)
    root = Root(network[0])
    root.start_monitoring()
    job = root.new_job().number
    assert root.listen(10).silences[1] > 9
    network[1].send_message(0, messages.Ready(job, messages.Readiness()))
    silences = root.listen(0).silences
    assert silences[1] < 1 and silences[2] > 9
