import pytest

from lab import Lab


@pytest.fixture
def lab(tmp_path):
    lab = Lab(tmp_path)
    yield lab
    lab.close()
    for process in lab.processes:
        print(f"--- {process.path.name}\n{process.log()[-3000:]}")
