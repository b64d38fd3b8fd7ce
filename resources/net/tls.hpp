#pragma once

#include "resources/net/tls_settings.hpp"

#include <troth/task.hpp>

#include <openssl/ssl.h>

#include <memory>
#include <stdexcept>

namespace troth::net {

/// A file cannot be used, or one side does not accept the other.
class TlsFailure : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

using TlsContext = std::shared_ptr<SSL_CTX>;

/// For the side that listens. Reads the files, which can block. Throws TlsFailure.
[[nodiscard]] TlsContext server_context_for(const TlsSettings& settings);

/// One side of TLS, from bytes to bytes. It has no socket, and so never waits for one. Its calls throw
/// TlsFailure, or std::runtime_error for what the peer has sent.
class Tls {
 public:
  /// The client's side. Reads the files, which can block.
  explicit Tls(const TlsSettings& settings);
  /// The server's side.
  explicit Tls(const TlsContext& context);

  /// The client's side, made on a thread of its own. Each connection thus finds a renewed certificate.
  static Task<std::unique_ptr<Tls>> load(TlsSettings settings, Deadline deadline, const Event* interrupt);

  /// Takes what has come from the peer.
  void feed(std::string_view sealed);
  /// Appends what must go to the peer.
  void drain_into(std::string& sealed);

  /// Goes on with the handshake, and says whether that is over.
  [[nodiscard]] bool shake_hands();
  void encrypt(std::string_view plain);
  /// Appends all that can be read, also before it throws.
  void decrypt_into(std::string& plain);

 private:
  void use_memory();
  void expect_name(const TlsSettings& settings);
  /// For the result of a call that did not succeed. Returns if that only needs more input.
  void explain(int result) const;

  std::string server_name_;
  TlsWords words_;
  std::unique_ptr<SSL, void (*)(SSL*)> session_;
};

}  // namespace troth::net
