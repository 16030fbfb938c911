//! Keeps the node plugin and the mounter running for as long as the CSIDriver exists.

use std::sync::Arc;

use cpfs_crds::CSI_DRIVER;
use k8s_openapi::api::apps::v1::DaemonSet;
use k8s_openapi::api::storage::v1::CSIDriver;
use kube::Api;
use kube::runtime::controller::{Action, Controller};
use kube::runtime::reflector::ObjectRef;
use kube::runtime::watcher;

use super::apply::apply;
use super::{Context, Error, our_objects};
use crate::objects::node_plugin;

pub fn controller(context: &Context) -> Controller<CSIDriver> {
    let ours = watcher::Config::default().fields(&format!("metadata.name={CSI_DRIVER}"));
    let daemon_sets = Api::<DaemonSet>::namespaced(context.client.clone(), &context.node_plugin.namespace);
    Controller::new(Api::all(context.client.clone()), ours)
        .watches(daemon_sets, our_objects(), |_| Some(ObjectRef::new(CSI_DRIVER)))
}

pub async fn reconcile(driver: Arc<CSIDriver>, context: Arc<Context>) -> Result<Action, Error> {
    if driver.metadata.deletion_timestamp.is_none() {
        for set in node_plugin::daemon_sets(&driver, &context.node_plugin, &context.image) {
            apply(&context.client, set).await?;
        }
    }
    Ok(Action::await_change())
}
