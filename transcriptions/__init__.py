"""From a problem to a nonlinear program (NLP), and back.

Start with `method.py`, the interface that every transcription implements, and `mesh.py`. Each
family of methods has a folder, and `registry.py` names them for the command line and for studies.
"""
