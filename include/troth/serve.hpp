#pragma once

// Takes part in the transactions of other services. Link troth::service.
//
// Each request that has a token goes through Manager::join, or troth::async_join. The caller's manager later
// prepares and commits that work through the port that `serve` opens. docs/wire.md gives the protocol.

#include <troth/manager.hpp>

#include <cstdint>
#include <filesystem>
#include <string>

namespace troth {

struct ServeOptions {
  /// HOST:PORT. With port 0, the system picks one.
  std::string listen{};
  /// Whoever has it can decide this service's transactions. At least 16 characters.
  std::string secret{};
  /// Accepted too, while callers change from one to the other.
  std::string other_secret{};
  /// In place of those two: a file with one secret on each line. A change takes effect within a second.
  std::filesystem::path secret_file{};
  /// On a shared journal: the HOST:PORT at which other instances reach this one. By default it is `listen`,
  /// with this host's address in place of a wildcard.
  std::string advertise{};
  /// For TLS: PEM files. They are read again when they change. The key may be in the first.
  std::filesystem::path certificate_file{};
  std::filesystem::path key_file{};
  /// How many transactions of callers may be open at once. A call that would begin one more fails.
  std::size_t max_transactions = 1000;
  /// How many managers' connections are kept. Each has a thread.
  std::size_t max_connections = 256;
  /// A caller's transaction that has not prepared by then is rolled back, whatever its own timeout.
  Duration max_timeout = std::chrono::minutes{10};
};

/// Opens the port, until the manager is destroyed, and gives its number. Add the resources first. From then
/// on, release 1.0 refuses the journal. Throws ConfigError.
std::uint16_t serve(Manager& manager, const ServeOptions& options);

}  // namespace troth
