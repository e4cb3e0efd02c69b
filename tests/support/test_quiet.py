import io
import sys
import threading

from ocpkit.support.quiet import hushed


def test_only_the_hushed_thread_loses_its_output(capsys):
    def speak(word):
        print(word)
        print(word, file=sys.stderr)

    before = sys.stdout, sys.stderr
    with hushed():
        with hushed():
            speak("inner")
        speak("outer")
        other = threading.Thread(target=speak, args=["other"])
        other.start()
        other.join()
    assert (sys.stdout, sys.stderr) == before
    assert tuple(capsys.readouterr()) == ("other\n", "other\n")


def test_a_missing_stream_stays_missing_and_a_new_one_stays_in_place(monkeypatch):
    monkeypatch.setattr(sys, "stdout", None)
    with hushed():
        print("nothing", flush=True)
    assert sys.stdout is None
    with hushed():
        sys.stdout = new = io.StringIO()
    assert sys.stdout is new
