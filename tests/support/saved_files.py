import json


def edited(design, folder, keys, value):
    """The path of the design's file, with the entry under these keys replaced."""
    table = saved = json.loads(json.dumps(design.to_dict()))
    for key in keys[:-1]:
        table = table[key]
    table[keys[-1]] = value
    (path := folder / "edited.json").write_text(json.dumps(saved))
    return path
