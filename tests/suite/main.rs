//! The test suite: one binary, as linking Burn is slow.
//!
//! `NYS_BACKEND` (`flex`, `ndarray`, `wgpu` or `cuda`) picks the device among the features built.

mod algorithms;
#[cfg(all(feature = "flex", feature = "ndarray", feature = "wgpu"))]
mod backends;
mod baselines;
#[cfg(feature = "capture")]
mod capture;
mod compare;
mod conformance;
mod curvature;
mod downloads;
mod everyday;
mod kernels;
mod kron;
mod labelled_lines;
mod learner;
mod libsvm;
mod linear;
mod loaders;
mod manual;
mod networks;
mod patterns;
mod precision;
#[cfg(feature = "pretrained")]
mod published;
mod randomness;
mod real_data;
mod recipes;
mod records;
#[cfg(all(feature = "remote", feature = "flex"))]
mod remote;
mod sketch;
mod support;
mod tables;
mod threads;
mod tuning;
