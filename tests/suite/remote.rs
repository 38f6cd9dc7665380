//! Training on Burn's remote backend, against a server on loopback that offers two devices.

use std::net::TcpListener;

use burn::remote::RemoteHost;
use burn::server::{RemoteServer, WebSocketTransport};
use burn::tensor::Device;
use burn::train::{ExecutionStrategy, MultiDeviceOptim};

use crate::kron::half::rounds_as_the_host_does;
use crate::learner::{Plan, shards_match_the_joined_batch};
use crate::support::net::{Net, batches, floats};
use crate::support::trainer::{ALL, Trainer};
use crate::support::{alone, assert_near};

/// The server ends with the process, so each test has a process of its own.
fn serve() -> Vec<Device> {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let host = RemoteHost::websocket(&format!("ws://{}", listener.local_addr().unwrap()));
    std::thread::spawn(|| {
        RemoteServer::new([Device::flex(), Device::flex()]).serve(WebSocketTransport::from_listener(listener))
    });
    let devices = host.devices().unwrap().autodiff().into_vec();
    assert!(devices.len() == 2 && devices[0] != devices[1]);
    devices
}

#[test]
fn every_optimizer_matches_the_local_run() {
    alone(|| {
        let remote = serve().remove(0);
        for kind in ALL {
            let train = |device: &Device| {
                floats(&Trainer::new(kind).train(Net::new(device), &batches(&[16, 16], device), 3))
            };
            assert_near(&train(&remote), &train(&Device::flex().autodiff()), 1e-3, kind);
        }
    });
}

/// A remote device takes the tensor operations, and `flex` the host's kernels.
#[test]
fn half_precision_is_rounded_as_on_the_host() {
    alone(|| rounds_as_the_host_does(&serve().remove(0)));
}

#[test]
fn two_distinct_devices_match_one_on_the_joined_batch() {
    alone(|| {
        let devices = serve();
        let strategy = || Some(ExecutionStrategy::multi(devices.clone(), MultiDeviceOptim::OptimMainDevice));
        shards_match_the_joined_batch(&devices[0], || Plan { strategy: strategy(), ..Plan::default() });
    });
}
