//! The `cobbledb` program, run as a user runs it.

mod access;
mod client;
mod commands;
mod headers;
mod limits;
mod manual;
mod repeats;
mod routes;
mod sandbox;
mod transfer;
