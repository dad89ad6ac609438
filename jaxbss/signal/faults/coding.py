from jaxbss.signal.faults.channels import differ_only_by_coding as differ_only_by_coding  # shim
