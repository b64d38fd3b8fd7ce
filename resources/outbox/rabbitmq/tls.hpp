#pragma once

#include "resources/outbox/rabbitmq/url.hpp"

#include <openssl/ssl.h>

#include <memory>
#include <stdexcept>

namespace troth::rabbitmq {

/// A file cannot be used, or one side does not accept the other.
class TlsFailure : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

/// The client's side of TLS, from bytes to bytes. It has no socket, and so never waits for one. Its calls
/// throw TlsFailure, or std::runtime_error for what the broker has sent.
class Tls {
 public:
  /// Reads the files, which can block.
  explicit Tls(const TlsSettings& settings);

  /// Takes what has come from the broker.
  void feed(std::string_view sealed);
  /// Appends what must go to the broker.
  void drain_into(std::string& sealed);

  /// Goes on with the handshake, and says whether that is over.
  [[nodiscard]] bool shake_hands();
  void encrypt(std::string_view plain);
  /// Appends all that can be read, also before it throws.
  void decrypt_into(std::string& plain);

  /// What to check if the broker ends the connection before it has said anything.
  [[nodiscard]] std::string hint_for_a_refusal() const;

 private:
  void expect_name(const TlsSettings& settings);
  /// For the result of a call that did not succeed. Returns if that only needs more input.
  void explain(int result) const;

  std::string server_name_;
  bool has_certificate_;
  std::unique_ptr<SSL, void (*)(SSL*)> session_;
};

}  // namespace troth::rabbitmq
