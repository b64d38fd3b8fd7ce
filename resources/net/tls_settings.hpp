#pragma once

#include <string>

namespace troth::net {

/// For errors: what the user's settings are called, what their files hold, and how to mend them.
struct TlsWords {
  const char* ca_file = "ca_file";
  const char* certificate_file = "certificate_file";
  const char* key_file = "key_file";
  const char* authority = "the certificate of the CA";
  const char* certificate = "the certificate";
  const char* fix_for_a_name = "put a name that the certificate has in the url";
  const char* fix_for_trust = "set ca_file to the certificate of its CA, and check the dates";
};

/// Each text is empty if it is not given.
struct TlsSettings {
  std::string ca_file{};  ///< In place of the system's authorities.
  std::string certificate_file{};
  std::string key_file{};
  std::string key_password{};
  std::string server_name{};  ///< What the server's certificate must be for. A client's is never empty.
  bool sends_server_name = true;
  bool verifies = true;
  TlsWords words{};
};

}  // namespace troth::net
