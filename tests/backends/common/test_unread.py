from backends.common.remote.unread import Unread

MIB = 1 << 20


def reply(name):
    data = memoryview(bytes(MIB))
    return {(name, 0): data[: MIB // 2], (name, 1): data[MIB // 2 :]}


def test_a_reply_counts_whole_until_its_last_part_is_taken():
    unread = Unread(2 * MIB)
    unread.add(reply("slow"))
    for name in range(9):
        unread.add(reply(name))
        assert unread.take((name, 0)) and unread.take((name, 1))
    assert unread.take(("slow", 0)) and unread.take(("slow", 0)) is None
    unread.add(reply("a"))
    assert ("slow", 1) in unread
    unread.add(reply("b"))
    assert ("slow", 1) not in unread and ("a", 0) in unread
