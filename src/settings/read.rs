//! Reading settings from YAML.
