//! The parameters of a StorageClass.

use std::collections::BTreeMap;

use cpfs_layout::limits::GROUPS;

use crate::error::Error;
use crate::volume_id::ClusterName;

/// Kubernetes adds keys with this prefix for its own purposes.
const RESERVED_PREFIX: &str = "csi.storage.k8s.io/";
const KEYS: [&str; 3] = ["cluster", "namespace", "ndsg"];

#[derive(Debug)]
pub struct Parameters {
    pub cluster: ClusterName,
    /// How many groups each file spans.
    pub ndsg: Option<u32>,
}

impl Parameters {
    pub fn parse(map: &BTreeMap<String, String>) -> Result<Self, Error> {
        let is_unknown = |key: &&String| !KEYS.contains(&key.as_str()) && !key.starts_with(RESERVED_PREFIX);
        if let Some(key) = map.keys().find(is_unknown) {
            return Err(Error::UnknownParameter(key.clone()));
        }
        let required = |key| map.get(key).ok_or(Error::MissingParameter(key));
        Ok(Self {
            cluster: ClusterName::new(required("namespace")?, required("cluster")?)?,
            ndsg: map.get("ndsg").map(|text| group_count(text)).transpose()?,
        })
    }
}

fn group_count(text: &str) -> Result<u32, Error> {
    text.parse().ok().filter(|count| (1..=GROUPS).contains(&(*count as usize))).ok_or_else(|| {
        let expected = format!("a whole number from 1 to {GROUPS}");
        Error::Malformed { what: "ndsg", value: text.to_owned(), expected }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(more: &[(&str, &str)]) -> Result<Parameters, String> {
        let pairs = [("cluster", "main"), ("namespace", "cpfs")].iter().chain(more);
        let map = pairs.map(|(key, value)| (key.to_string(), value.to_string())).collect();
        Parameters::parse(&map).map_err(|error| error.to_string())
    }

    #[test]
    fn ndsg_is_an_optional_count() {
        assert_eq!(parse(&[]).unwrap().ndsg, None);
        assert_eq!(parse(&[("ndsg", "2")]).unwrap().ndsg, Some(2));
        for bad in ["0", "-1", "two", "", "1025"] {
            assert!(parse(&[("ndsg", bad)]).unwrap_err().starts_with("ndsg is"), "{bad}");
        }
    }

    #[test]
    fn an_unknown_key_is_refused_by_name_unless_kubernetes_added_it() {
        assert!(parse(&[("ndgs", "2")]).unwrap_err().contains("\"ndgs\""));
        assert!(parse(&[("csi.storage.k8s.io/pvc/name", "x")]).is_ok());
    }

    #[test]
    fn the_cluster_must_be_named() {
        let map = [("namespace".to_owned(), "cpfs".to_owned())].into();
        assert!(matches!(Parameters::parse(&map), Err(Error::MissingParameter("cluster"))));
    }
}
