//! From a graph to kernels. `rounds` cuts it into launches, `passes` joins the operations of a launch that can share
//! their loads, and `lower` gives each matrix its place and writes the kernels in the terms of `ir`.

pub mod ir;
pub mod lower;
mod passes;
pub mod print;
mod rounds;
pub mod strips;
#[cfg(test)]
mod tests;
