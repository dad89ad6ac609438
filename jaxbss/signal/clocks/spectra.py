from jaxbss.signal.readers import duration as duration  # shim
