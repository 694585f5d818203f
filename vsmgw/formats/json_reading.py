from vsmgw.formats.json.reading import decode as decode
from vsmgw.formats.json.reading import to_body as to_body
