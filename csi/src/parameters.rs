//! The parameters of a StorageClass.

use std::collections::BTreeMap;

use cpfs_layout::limits::GROUPS;
use cpfs_layout::placement::{Policy, is_name};

use crate::error::Error;
use crate::volume_id::ClusterName;

/// Kubernetes adds keys with this prefix for its own purposes.
const RESERVED_PREFIX: &str = "csi.storage.k8s.io/";
const KEYS: [&str; 5] = ["cluster", "namespace", "ndsg", "placement", "pools"];

/// A StorageClass's parameters, checked.
#[derive(Debug)]
pub struct Parameters {
    pub cluster: ClusterName,
    /// How many groups each file spans.
    pub ndsg: Option<u32>,
    pub placement: Option<Policy>,
    /// None for any.
    pub pools: Vec<String>,
}

impl Parameters {
    pub fn parse(map: &BTreeMap<String, String>) -> Result<Self, Error> {
        let is_unknown = |key: &&String| !KEYS.contains(&key.as_str()) && !key.starts_with(RESERVED_PREFIX);
        if let Some(key) = map.keys().find(is_unknown) {
            return Err(Error::UnknownParameter(key.clone(), cpfs_net::text::suggestion(key, &KEYS)));
        }
        let required = |key| map.get(key).ok_or(Error::MissingParameter(key));
        let pools = map.get("pools").map(|text| pool_names(text)).transpose()?.unwrap_or_default();
        Ok(Self {
            cluster: ClusterName::new(required("namespace")?, required("cluster")?)?,
            ndsg: map.get("ndsg").map(|text| group_count(text)).transpose()?,
            placement: map.get("placement").map(|text| policy(text, &pools)).transpose()?,
            pools,
        })
    }
}

fn group_count(text: &str) -> Result<u32, Error> {
    text.parse().ok().filter(|count| (1..=GROUPS).contains(&(*count as usize))).ok_or_else(|| {
        let expected = format!("a whole number from 1 to {GROUPS}");
        Error::Malformed { what: "ndsg", value: text.to_owned(), expected }
    })
}

fn pool_names(text: &str) -> Result<Vec<String>, Error> {
    let names: Vec<_> = text.split(',').map(|name| name.trim().to_owned()).collect();
    names.iter().all(|name| is_name(name)).then_some(names).ok_or_else(|| Error::Malformed {
        what: "pools",
        value: text.to_owned(),
        expected: "names of pools, with commas between".to_owned(),
    })
}

fn policy(text: &str, pools: &[String]) -> Result<Policy, Error> {
    Policy::parse(text.as_bytes(), pools).map_err(|fault| Error::Malformed {
        what: "placement",
        value: text.to_owned(),
        expected: format!("a valid policy: {fault}"),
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
    fn a_placement_can_name_only_the_classs_pools() {
        let parsed = parse(&[("placement", "balanced=a,b:2"), ("pools", "a, b")]).unwrap();
        assert_eq!(
            (parsed.placement.unwrap().copies(), parsed.pools),
            (3, vec!["a".to_owned(), "b".to_owned()])
        );
        assert!(parse(&[("placement", "balanced=c"), ("pools", "a")]).unwrap_err().contains("pool c"));
        assert!(parse(&[("placement", "random")]).unwrap_err().starts_with("placement is \"random\""));
        assert!(parse(&[("pools", "a,,b")]).unwrap_err().starts_with("pools is"));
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
