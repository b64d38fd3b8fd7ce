#pragma once

#include "tests/support/process.hpp"

#include <stdexcept>

namespace test {

/// A self-signed one for 127.0.0.1, which a throwaway server can read.
class Certificate {
 public:
  Certificate() {
    const Finished made =
        run({"/usr/bin/env", "openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj",
             "/CN=127.0.0.1", "-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key(), "-out", file()});
    if (made.status != 0) throw std::runtime_error{"openssl: " + made.err};
    fs::permissions(folder_.path(), fs::perms::others_exec, fs::perm_options::add);
    fs::permissions(key(), fs::perms::others_read, fs::perm_options::add);
  }

  [[nodiscard]] std::string file() const { return folder_ / "certificate.pem"; }
  [[nodiscard]] std::string key() const { return folder_ / "key.pem"; }

 private:
  TemporaryFolder folder_;
};

}  // namespace test
