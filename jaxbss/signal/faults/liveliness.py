from jaxbss.signal.faults.channels import is_lively as is_lively  # shim
