"""Many runs: blocks of them, compiled for a device and spread over its threads."""
