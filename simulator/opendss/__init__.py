"""OpenDSS feeders: a safe reader of .dss files, and OpenDSS as the plant's power flow."""
