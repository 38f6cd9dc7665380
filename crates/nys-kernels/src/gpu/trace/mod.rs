//! Recording a step as a graph of operations. Nothing here touches a device.

pub mod fingerprint;
pub mod graph;
pub mod pack;
pub mod tape;
pub mod tracer;
