//! The handle of a volume. It names the cluster too, because DeleteVolume is told nothing else.

use std::fmt;

use crate::error::{Error, required};

/// The namespace and name of a CpfsCluster.
#[derive(Clone, Debug, Eq, Hash, PartialEq)]
pub struct ClusterName {
    pub namespace: String,
    pub name: String,
}

impl ClusterName {
    pub fn new(namespace: &str, name: &str) -> Result<Self, Error> {
        let label = |what, value: &str| {
            let is_allowed = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '-';
            checked(what, value, 63, is_allowed, "lowercase letters, digits and '-'")
        };
        Ok(Self { namespace: label("namespace", namespace)?, name: label("cluster", name)? })
    }
}

impl fmt::Display for ClusterName {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}/{}", self.namespace, self.name)
    }
}

/// Written `NAMESPACE/CLUSTER/VOLUME`. PersistentVolumes store it, so the form cannot change.
#[derive(Clone, Debug, Eq, Hash, PartialEq)]
pub struct VolumeId {
    pub cluster: ClusterName,
    pub name: String,
}

impl VolumeId {
    pub fn new(cluster: ClusterName, name: &str) -> Result<Self, Error> {
        let is_allowed = |c: char| c.is_ascii_alphanumeric() || ".-_".contains(c);
        let name = checked("the volume's name", name, 253, is_allowed, "letters, digits, '.', '_' and '-'")?;
        Ok(Self { cluster, name })
    }

    pub fn parse(handle: &str) -> Result<Self, Error> {
        let parts: Vec<_> = required("volume ID", handle)?.split('/').collect();
        let unknown = || Error::UnknownVolume(handle.to_owned());
        let [namespace, cluster, name] = parts[..] else { return Err(unknown()) };
        ClusterName::new(namespace, cluster)
            .and_then(|cluster| Self::new(cluster, name))
            .map_err(|_| unknown())
    }
}

impl fmt::Display for VolumeId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}/{}", self.cluster, self.name)
    }
}

fn checked(
    what: &'static str,
    value: &str,
    longest: usize,
    is_allowed: impl Fn(char) -> bool,
    alphabet: &str,
) -> Result<String, Error> {
    let starts_well = value.starts_with(|c: char| c.is_ascii_alphanumeric());
    if starts_well && value.len() <= longest && value.chars().all(is_allowed) {
        return Ok(value.to_owned());
    }
    let expected = format!("1 to {longest} {alphabet}, the first a letter or a digit");
    Err(Error::Malformed { what, value: value.to_owned(), expected })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_handle_survives_being_written_down() {
        let id = VolumeId::new(ClusterName::new("cpfs", "main").unwrap(), "pvc-1.A_b").unwrap();
        assert_eq!(id.to_string(), "cpfs/main/pvc-1.A_b");
        assert_eq!(VolumeId::parse("cpfs/main/pvc-1.A_b").unwrap(), id);
    }

    #[test]
    fn a_handle_that_could_be_a_path_or_a_flag_names_no_volume() {
        for handle in ["v", "a/b", "a/b/c/d", "a/b/", "a/b/..", "../b/c", "a/b/--help", "a/b?x/c", "a/b/c\n"]
        {
            assert!(matches!(VolumeId::parse(handle), Err(Error::UnknownVolume(_))), "{handle:?}");
        }
    }
}
