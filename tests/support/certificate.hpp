#pragma once

#include "tests/support/process.hpp"

#include <stdexcept>
#include <string>
#include <utility>
#include <vector>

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

/// A certificate authority. What it issues suits a server or a client, and lasts as long as it does.
class Authority {
 public:
  class Issued {
   public:
    explicit Issued(std::string stem) : stem_{std::move(stem)} {}

    [[nodiscard]] std::string file() const { return stem_ + ".pem"; }
    /// A throwaway server can read it, whichever user it runs as.
    [[nodiscard]] std::string key() const { return stem_ + ".key"; }
    /// The same key, for a client that refuses one that others can read, as libpq does.
    [[nodiscard]] std::string guarded_key() const { return stem_ + ".guarded.key"; }

   private:
    std::string stem_;
  };

  Authority() : own_{folder_ / "authority"} {
    make(own_, {"-subj", "/CN=" + folder_.path().filename().string()});
    fs::permissions(folder_.path(), fs::perms::others_exec, fs::perm_options::add);
  }

  [[nodiscard]] std::string file() const { return own_.file(); }

  /// `subject_alt_name` is as OpenSSL writes it: "DNS:localhost,IP:127.0.0.1". A client needs none.
  [[nodiscard]] Issued issue(const std::string& common_name, const std::string& subject_alt_name = {}) {
    Issued issued{folder_ / std::to_string(++issued_)};
    std::vector<std::string> options{"-CA",   own_.file(),          "-CAkey",  own_.key(),
                                     "-subj", "/CN=" + common_name, "-addext", "basicConstraints=CA:FALSE"};
    if (!subject_alt_name.empty()) {
      options.insert(options.end(), {"-addext", "subjectAltName=" + subject_alt_name});
    }
    make(issued, std::move(options));
    fs::copy_file(issued.key(), issued.guarded_key());
    fs::permissions(issued.key(), fs::perms::others_read, fs::perm_options::add);
    return issued;
  }

 private:
  static void make(const Issued& target, std::vector<std::string> options) {
    options.insert(options.begin(),
                   {"/usr/bin/env", "openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt",
                    "ec_paramgen_curve:P-256", "-nodes", "-keyout", target.key(), "-out", target.file()});
    const Finished made = run(options);
    if (made.status != 0) throw std::runtime_error{"openssl: " + made.err};
  }

  TemporaryFolder folder_;
  Issued own_;
  int issued_ = 0;
};

}  // namespace test
