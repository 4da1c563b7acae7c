//! The `cobbledb` program, run as a user runs it.

mod access;
mod client;
mod commands;
mod limits;
mod manual;
mod routes;
mod sandbox;
mod transfer;
