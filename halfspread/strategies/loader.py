"""Finds a strategy class by its built-in name, or in a user's file."""

import importlib
import sys
import traceback
import types
import zlib
from collections import Counter
from pathlib import Path

from halfspread.engine.errors import InputError
from halfspread.engine.strategy import Strategy
from halfspread.strategies.imports import imported_names

BUILT_IN = {
    "ladder": "Ladder",
    "grid": "Grid",
    "avellaneda_stoikov": "AvellanedaStoikov",
    "glft": "Glft",
    "maker_band": "MakerBand",
    "cross_venue": "CrossVenue",
}
_GIVEN = "a class from Python: "
_MODULE_PREFIX = "halfspread_strategy_"
_given: dict[str, type[Strategy]] = {}
_loaded: dict[str, types.ModuleType] = {}  # By `_module_name` once it has run and its neighbours are known.
_added_to_path: Counter[str] = Counter()
_neighbours: dict[Path, dict[str, Path]] = {}  # By strategy file, the modules beside it that it imported.
_last_texts: dict[Path, bytes] = {}  # Of those files and modules, to notice an edit.


def name_class(strategy: type[Strategy]) -> str:
    """A name that `load_strategy` knows this class by, in this process."""
    if not (isinstance(strategy, type) and issubclass(strategy, Strategy)):
        raise InputError(f"strategy must be a subclass of halfspread.Strategy, and not {strategy!r}")
    if strategy.quote is Strategy.quote:
        raise InputError(f"{strategy.__name__} has no quote(self, market) method")
    name = f"{_GIVEN}{strategy.__name__}"
    while _given.setdefault(name, strategy) is not strategy:  # A notebook's cell was run again.
        name += "'"
    return name


def source_files(name: str) -> list[Path]:
    """A strategy's file, and those beside it that it imports as it loads."""
    if (path := split_file_name(name)[0]) is None:
        return []
    if path not in _neighbours:
        _run_file(path)
    return [path, *sorted(_neighbours[path].values())]


def load_strategy(name: str) -> type[Strategy]:
    """`name` is built in, or `path.py`, or `path.py:ClassName`."""
    if name in _given:
        return _given[name]
    if name.startswith(_GIVEN):
        raise InputError(
            f"the run's strategy was {name}. Put it in a file, and add --set strategy.name=FILE.py"
        )
    if (built_in := name.lower().replace("-", "_")) in BUILT_IN:
        module = importlib.import_module(f"halfspread.strategies.{built_in}")
        strategy: type[Strategy] = getattr(module, BUILT_IN[built_in])
        return strategy
    path, class_name = split_file_name(name)
    if path is None:
        raise InputError(f"no strategy {name!r}: give a .py file, or one of {', '.join(BUILT_IN)}")
    module = _run_file(path)
    found = {
        key: value
        for key, value in vars(module).items()
        if isinstance(value, type) and issubclass(value, Strategy) and value.__module__ == module.__name__
    }
    if not class_name and len(found) == 1:
        class_name = next(iter(found))
    if class_name not in found:
        if not found:
            raise InputError(f"{path} defines no subclass of halfspread.Strategy")
        raise InputError(
            f"{path} defines {', '.join(found)}: choose one, as in {path.name}:{next(iter(found))}"
        )
    if found[class_name].quote is Strategy.quote:
        raise InputError(f"{path}: {class_name} has no quote(self, market) method")
    return found[class_name]


def forget_files(*, keep_shared: bool = False) -> None:
    """The next load runs each file and its neighbours afresh, so two runs share none of their variables.

    `keep_shared` spares the neighbours on the calling program's own path, which it may set and read too.
    """
    for path, neighbours in _neighbours.items():
        if not (keep_shared and _is_on_programs_path(path.parent)):
            _unload(neighbours)
    for name in [name for name in sys.modules if name.startswith(_MODULE_PREFIX)]:
        del sys.modules[name]
    _loaded.clear()


def split_file_name(name: str) -> tuple[Path | None, str]:
    """The file and the class in a strategy's name. No file if it is not a file's name."""
    if name.endswith(".py"):
        return Path(name), ""
    path, _, class_name = name.rpartition(":")
    return (Path(path), class_name) if path.endswith(".py") else (None, "")


def _run_file(path: Path) -> types.ModuleType:
    try:
        source = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read the strategy file {path}: {error.strerror}") from error
    if (name := _module_name(path, source)) in _loaded:
        return _loaded[name]
    while name in sys.modules:  # A running strategy's classes are still looked up under it.
        name += "_"
    folder = path.absolute().parent
    _unload_outdated(folder)
    _put_on_path(folder)
    earlier = _neighbours.get(path, {})
    known = set(sys.modules) - set(earlier)
    module = sys.modules[name] = types.ModuleType(name)
    module.__file__ = str(path)
    try:
        exec(compile(source, str(path), "exec"), vars(module))
        known -= _imported_beside(path, folder)
    except Exception as error:
        del sys.modules[name]
        lines = [
            frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)
        ]
        line = lines[-1] if lines else getattr(error, "lineno", None) or 1
        cause = error.msg if isinstance(error, SyntaxError) else error
        raise InputError(f"{path}, line {line}: {type(error).__name__}: {cause}") from error
    else:
        earlier = {}
    finally:  # After a failure, what it imported stays loaded, and a bot still runs on the earlier modules.
        files = {new: _file_of(new) for new in set(sys.modules) - known - {name}}
        beside = {new: file for new, file in files.items() if _is_beside(new, file, folder)}
        _neighbours[path] = earlier | beside
        _last_texts.update({file: _text(file) for file in (path, *_neighbours[path].values())})
    return _loaded.setdefault(_module_name(path, source), module)  # An edit may have been undone.


def _imported_beside(path: Path, folder: Path) -> set[str]:
    """Directly or not, and whoever loaded them first: the calling program, or another strategy."""
    found: set[str] = set()
    unread = [(path, "")]
    while unread:
        file, package = unread.pop()
        for name in imported_names(_text(file), str(file), package):
            if name not in found and _is_beside(name, _file_of(name), folder):
                found.add(name)
                unread.append((_file_of(name), sys.modules[name].__package__ or ""))
    return found


def _module_name(path: Path, source: bytes) -> str:
    """Named after its text and its neighbours', so that an edited file is never served from a cache."""
    texts = map(_text, _neighbours.get(path, {}).values())
    return f"{_MODULE_PREFIX}{zlib.crc32(b''.join([bytes(path), source, *sorted(texts)])):08x}"


def _text(file: Path) -> bytes:
    return file.read_bytes() if file.is_file() else b""


def _is_on_programs_path(folder: Path) -> bool:
    return folder.resolve() in {Path(entry).resolve() for entry in Counter(sys.path) - _added_to_path}


def _unload_outdated(folder: Path) -> None:
    """Any strategy's neighbours after an edit, and other folders' that could hide this one's."""
    texts = {file: _text(file) for file in _last_texts}
    names_here = {entry.stem for entry in folder.glob("*")}
    for path, neighbours in _neighbours.items():
        is_edited = any(texts[file] != _last_texts[file] for file in (path, *neighbours.values()))
        is_in_the_way = path.absolute().parent != folder and (
            not _is_on_programs_path(path.parent) or not names_here.isdisjoint(neighbours)
        )
        if is_edited or is_in_the_way:
            _unload(neighbours)
    _last_texts.update(texts)


def _put_on_path(folder: Path) -> None:
    """After the installed packages, which a neighbour must not hide, and before other strategies' folders."""
    place = next((n for n, entry in enumerate(sys.path) if entry in _added_to_path), len(sys.path))
    if str(folder) not in sys.path[: place + 1]:
        _added_to_path[str(folder)] += 1
        sys.path.insert(place, str(folder))
    importlib.invalidate_caches()


def _unload(neighbours: dict[str, Path]) -> None:
    """By file, since another folder's module may have taken the name."""
    for name, file in neighbours.items():
        if _file_of(name) == file:
            del sys.modules[name]
            # A folder with no `__init__.py` has no file, and would go on handing out the old module.
            while (name := name.rpartition(".")[0]) and not _file_of(name).name:
                sys.modules.pop(name, None)


def _file_of(module_name: str) -> Path:
    return Path(getattr(sys.modules.get(module_name), "__file__", None) or "")


def _is_beside(module_name: str, file: Path, folder: Path) -> bool:
    """By its name too, since a virtual environment is often in the same folder."""
    top = module_name.partition(".")[0]
    return file == folder / f"{top}.py" or (
        file.suffix == ".py" and file.is_relative_to(folder / top) and top != "halfspread"
    )
