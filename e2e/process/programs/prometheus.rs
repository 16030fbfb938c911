//! The chart's alert rules and dashboard, against Prometheus itself.

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use super::tool::built_tool;
use crate::harness::{Cluster, Process, http_get, noise, succeed, write_durably};

const ALERTS: &str = "charts/cpfs/files/alerts.yaml";
const ALERT_TESTS: &str = "e2e/process/programs/prometheus.yaml";
const DASHBOARD: &str = "charts/cpfs/files/dashboard.json";
const META: [&str; 3] = ["meta-0-0", "meta-0-1", "meta-0-2"];
const DATA: [&str; 5] = ["data-0-0", "data-0-1", "data-0-2", "data-0-3", "data-0-4"];

fn path(relative: &str) -> PathBuf {
    Path::new(&std::env::var("CARGO_MANIFEST_DIR").unwrap()).join("../..").join(relative)
}

fn read(relative: &str) -> Value {
    serde_yaml::from_str(&fs::read_to_string(path(relative)).unwrap()).unwrap()
}

fn each<'a>(parent: &'a Value, key: &str) -> impl Iterator<Item = &'a Value> + use<'a> {
    parent[key].as_array().unwrap().iter()
}

/// One field of every rule.
fn rules(field: &str) -> Vec<String> {
    let file = read(ALERTS);
    let rules = each(&file, "groups").flat_map(|group| each(group, "rules"));
    rules.map(|rule| rule[field].as_str().unwrap().to_owned()).collect()
}

/// Those of the panels and of the variables, as Grafana would send them.
fn dashboard_queries() -> Vec<String> {
    let dashboard = read(DASHBOARD);
    let targets = each(&dashboard, "panels").flat_map(|panel| each(panel, "targets"));
    let variables = each(&dashboard["templating"], "list").filter(|variable| variable["type"] == "query");
    let label_values = |variable: &Value| {
        let call = variable["query"].as_str().unwrap().strip_prefix("label_values(").unwrap();
        let (series, label) = call.trim_end_matches(')').rsplit_once(", ").unwrap();
        // What lacks the label would match a vector that has none.
        format!("{series} unless on ({label}) vector(1)")
    };
    let queries = targets.map(|target| target["expr"].as_str().unwrap().to_owned());
    let fill = |query: String| {
        query.replace("$namespace", "cpfs").replace("$cluster", "main").replace("$__rate_interval", "1m")
    };
    queries.chain(variables.map(label_values)).map(fill).collect()
}

/// A Prometheus server that the test runs.
struct Prometheus {
    process: Process,
    address: String,
}

impl Prometheus {
    /// Gives each server the labels that the chart's PodMonitor would.
    fn scraping(cluster: &Cluster) -> Self {
        let target = |server: &&str| {
            let labels = json!({
                "namespace": "cpfs", "pod": server, "cpfs_cluster": "main", "cpfs_component": server[..4],
            });
            json!({"targets": [cluster.address(server, "metrics")], "labels": labels})
        };
        let targets: Value = META.iter().chain(&DATA).map(target).collect();
        let config = json!({
            "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
            "rule_files": [path(ALERTS)],
            "scrape_configs": [{"job_name": "cpfs", "static_configs": targets}],
        });
        fs::write(cluster.scratch.join("prometheus.yaml"), config.to_string()).unwrap();
        let mut command = built_tool("prometheus");
        command.current_dir(&*cluster.scratch);
        command.args(["--config.file=prometheus.yaml", "--storage.tsdb.path=samples"]);
        let mut process = Process::spawn(command.arg("--web.listen-address=127.0.0.1:0"), &cluster.scratch);
        let address = process.wait_for("Prometheus to be ready", |process| {
            let log = Some(process.output()).filter(|log| log.contains("Server is ready"))?;
            let rest = log.split_once("\"Listening on\"")?.1.split_once("address=")?.1;
            Some(rest.split_once(char::is_whitespace)?.0.to_owned())
        });
        Self { process, address }
    }

    /// Waits until the query gives a number, and does `meanwhile` between tries.
    #[track_caller]
    fn wait_for(&mut self, query: &str, meanwhile: impl Fn()) {
        let encoded: String = query.bytes().map(|byte| format!("%{byte:02x}")).collect();
        self.process.wait_for(query, |_| {
            let (code, body) = http_get(&self.address, &format!("/api/v1/query?query={encoded}"))?;
            assert_eq!(code, 200, "{query}: {body}");
            let answer: Value = serde_json::from_str(&body).unwrap();
            let is_number =
                |sample: &Value| sample["value"][1].as_str().unwrap().parse().is_ok_and(f64::is_finite);
            let found = each(&answer["data"], "result").any(is_number);
            if !found {
                meanwhile();
            }
            found.then_some(())
        });
    }

    #[track_caller]
    fn sees(&mut self, query: &str) {
        self.wait_for(query, || ());
    }
}

#[test]
fn every_alert_is_well_formed_and_fires_in_a_unit_test() {
    succeed(built_tool("promtool").args(["check", "rules", "--lint-fatal"]).arg(path(ALERTS)));
    succeed(built_tool("promtool").args(["test", "rules"]).arg(path(ALERT_TESTS)));
    let tests = fs::read_to_string(path(ALERT_TESTS)).unwrap();
    for name in rules("alert") {
        assert!(tests.contains(&format!("alertname=\"{name}\"")), "{ALERT_TESTS} never expects {name}");
    }
}

#[test]
fn the_dashboard_and_the_alerts_follow_a_real_cluster() {
    let cluster = Cluster::start(&["--meta-replicas", "3"]);
    let mut prometheus = Prometheus::scraping(&cluster);
    cluster.run(&["volume", "resize", "default", "--quota", "1Gi"]);
    cluster.run(&["config", "set", "scrub-interval", "1s"]);
    cluster.run(&["group", "set-domains", "0", "a", "a", "b", "c", "d"]);
    assert!(cluster.run(&["status"]).contains("Group 0 would lose data with the loss of a (2 servers)"));
    let bytes = noise(1, 1 << 20);
    for query in dashboard_queries() {
        prometheus.wait_for(&query, || write_durably(&cluster.root.join("file"), &bytes));
    }
    for rule in rules("expr") {
        let words = rule.split(|letter: char| !letter.is_ascii_alphanumeric() && letter != '_');
        let is_served = |word: &&str| {
            let elsewhere = ["cpfs_operator_", "cpfs_csi_"].iter().any(|prefix| word.starts_with(prefix));
            word.starts_with("cpfs_") && !elsewhere && !["cpfs_cluster", "cpfs_component"].contains(word)
        };
        for metric in words.filter(is_served) {
            prometheus.sees(metric);
        }
    }
    prometheus.sees(r#"cpfs_cluster_phase{phase="Ready"} == 1 and on () count(cpfs_cluster_phase) == 4"#);
    prometheus.sees(r#"cpfs_volume_used_bytes{volume="default"} / cpfs_volume_quota_bytes == 1 / 1024"#);

    // A standby takes the reporting over.
    let first = cluster.active_meta();
    cluster.kill(&first);
    cluster.kill("data-0-3");
    prometheus.sees(&format!(r#"ALERTS{{alertname="CpfsMetadataServerDown", server="{first}"}}"#));
    prometheus.sees(r#"ALERTS{alertname="CpfsGroupDegraded"}"#);
    prometheus.sees(r#"cpfs_group_server_up{server="data-0-3"} == 0"#);

    // One that is left alone stops.
    let second = cluster.active_meta();
    prometheus.sees(r#"absent(ALERTS{alertname="CpfsNoActiveMetadataServer"})"#);
    cluster.kill(META.iter().find(|server| **server != first && **server != second).unwrap());
    prometheus.sees(r#"ALERTS{alertname="CpfsNoActiveMetadataServer"}"#);
}
