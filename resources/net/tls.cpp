#include "resources/net/tls.hpp"

#include "base/tasks/detached.hpp"

#include <troth/text.hpp>

#include <openssl/err.h>
#include <openssl/x509v3.h>

#include <array>
#include <system_error>

namespace troth::net {
namespace {

struct Loaded {
  std::unique_ptr<Tls> tls{};
  std::string trouble{};
};

/// The first cause. It empties the thread's list, which libpq and the application share.
std::string take_reason() {
  const unsigned long code = ERR_get_error();
  ERR_clear_error();
  if (ERR_GET_LIB(code) == ERR_LIB_SYS) return std::generic_category().message(ERR_GET_REASON(code));
  const char* reason = ERR_reason_error_string(code);
  return reason != nullptr ? reason : "OpenSSL gives no reason";
}

void require(bool holds) {
  if (!holds) throw TlsFailure{"OpenSSL has failed: " + take_reason()};
}

void require_file(int result, const char* parameter, const std::string& file, const char* content) {
  if (result == 1) return;
  throw TlsFailure{parameter + (" " + quote(file)) + " cannot be used: " + take_reason() +
                   "\nhint: name a PEM file that this user can read, with " + content};
}

/// OpenSSL's own would ask on the terminal.
int give_password(char* buffer, int size, int /*is_for_writing*/, void* password) {
  if (password == nullptr) return -1;
  return static_cast<int>(
      static_cast<const std::string*>(password)->copy(buffer, static_cast<std::size_t>(size)));
}

void load_identity(SSL_CTX* context, const TlsSettings& settings) {
  std::string password = settings.key_password;
  SSL_CTX_set_default_passwd_cb(context, give_password);
  SSL_CTX_set_default_passwd_cb_userdata(context, &password);
  require_file(SSL_CTX_use_certificate_chain_file(context, settings.certificate_file.c_str()),
               settings.words.certificate_file, settings.certificate_file, settings.words.certificate);
  const std::string& key = settings.key_file.empty() ? settings.certificate_file : settings.key_file;
  const char* const content = "the key of that certificate. If the key is encrypted, give its password";
  require_file(SSL_CTX_use_PrivateKey_file(context, key.c_str(), SSL_FILETYPE_PEM), settings.words.key_file,
               key, content);
  require_file(SSL_CTX_check_private_key(context), settings.words.key_file, key, content);
  SSL_CTX_set_default_passwd_cb_userdata(context, nullptr);
}

TlsContext new_context(const SSL_METHOD* method) {
  ERR_clear_error();
  TlsContext context{SSL_CTX_new(method), SSL_CTX_free};
  require(context != nullptr);
  // The system's policy may ask for more.
  if (SSL_CTX_get_min_proto_version(context.get()) < TLS1_2_VERSION)
    require(SSL_CTX_set_min_proto_version(context.get(), TLS1_2_VERSION) == 1);
  SSL_CTX_set_options(context.get(), SSL_OP_NO_RENEGOTIATION);  // So that a write never needs input.
  return context;
}

TlsContext context_for(const TlsSettings& settings) {
  TlsContext context = new_context(TLS_client_method());
  SSL_CTX_set_verify(context.get(), settings.verifies ? SSL_VERIFY_PEER : SSL_VERIFY_NONE, nullptr);
  if (!settings.ca_file.empty()) {
    require_file(SSL_CTX_load_verify_locations(context.get(), settings.ca_file.c_str(), nullptr),
                 settings.words.ca_file, settings.ca_file, settings.words.authority);
  } else if (settings.verifies) {
    require(SSL_CTX_set_default_verify_paths(context.get()) == 1);
  }
  if (!settings.certificate_file.empty()) load_identity(context.get(), settings);
  return context;
}

}  // namespace

TlsContext server_context_for(const TlsSettings& settings) {
  TlsContext context = new_context(TLS_server_method());
  SSL_CTX_set_num_tickets(context.get(), 0);
  load_identity(context.get(), settings);
  return context;
}

Tls::Tls(const TlsSettings& settings)
    : server_name_(settings.server_name),
      words_(settings.words),
      session_(SSL_new(context_for(settings).get()), SSL_free) {
  use_memory();
  expect_name(settings);
  SSL_set_connect_state(session_.get());
}

Tls::Tls(const TlsContext& context) : session_(SSL_new(context.get()), SSL_free) {
  use_memory();
  SSL_set_accept_state(session_.get());
}

Task<std::unique_ptr<Tls>> Tls::load(TlsSettings settings, Deadline deadline, const Event* interrupt) {
  const auto read_files = [settings] {
    try {
      return Loaded{.tls = std::make_unique<Tls>(settings)};
    } catch (const std::exception& error) {
      return Loaded{.trouble = error.what()};
    }
  };
  std::optional<Loaded> loaded = co_await detail::detached(read_files, deadline, interrupt);
  if (!loaded) throw TlsFailure{"the certificates' files were not read in time"};
  if (!loaded->tls) throw TlsFailure{loaded->trouble};
  co_return std::move(loaded->tls);
}

void Tls::use_memory() {
  require(session_ != nullptr);
  SSL_set_bio(session_.get(), BIO_new(BIO_s_mem()), BIO_new(BIO_s_mem()));
  require(SSL_get_rbio(session_.get()) != nullptr && SSL_get_wbio(session_.get()) != nullptr);
}

void Tls::expect_name(const TlsSettings& settings) {
  X509_VERIFY_PARAM* checks = SSL_get0_param(session_.get());
  // An address is never sent as a name.
  if (X509_VERIFY_PARAM_set1_ip_asc(checks, server_name_.c_str()) == 1) return;
  ERR_clear_error();
  X509_VERIFY_PARAM_set_hostflags(checks, X509_CHECK_FLAG_NO_PARTIAL_WILDCARDS);
  require(X509_VERIFY_PARAM_set1_host(checks, server_name_.data(), server_name_.size()) == 1);
  if (settings.sends_server_name)
    require(SSL_ctrl(session_.get(), SSL_CTRL_SET_TLSEXT_HOSTNAME, TLSEXT_NAMETYPE_host_name,
                     server_name_.data()) == 1);
}

void Tls::feed(std::string_view sealed) {
  std::size_t taken = 0;
  if (!sealed.empty())
    require(BIO_write_ex(SSL_get_rbio(session_.get()), sealed.data(), sealed.size(), &taken) == 1);
}

void Tls::drain_into(std::string& sealed) {
  std::array<char, 16384> some;
  for (std::size_t count = 0;
       BIO_read_ex(SSL_get_wbio(session_.get()), some.data(), some.size(), &count) == 1;)
    sealed.append(some.data(), count);
}

bool Tls::shake_hands() {
  ERR_clear_error();
  const int result = SSL_do_handshake(session_.get());
  if (result != 1) explain(result);
  return result == 1;
}

void Tls::encrypt(std::string_view plain) {
  ERR_clear_error();
  std::size_t taken = 0;
  require(SSL_write_ex(session_.get(), plain.data(), plain.size(), &taken) == 1);
}

void Tls::decrypt_into(std::string& plain) {
  ERR_clear_error();
  std::array<char, 16384> some;
  for (std::size_t count = 0; SSL_read_ex(session_.get(), some.data(), some.size(), &count) == 1;)
    plain.append(some.data(), count);
  explain(0);
}

void Tls::explain(int result) const {
  const int kind = SSL_get_error(session_.get(), result);
  if (kind == SSL_ERROR_WANT_READ) return;
  if (kind == SSL_ERROR_ZERO_RETURN) throw std::runtime_error{"it closed the connection"};
  const std::string reason = take_reason();
  const long verdict = SSL_get_verify_result(session_.get());
  if (verdict == X509_V_OK || SSL_get_verify_mode(session_.get()) == SSL_VERIFY_NONE)
    throw std::runtime_error{reason};
  if (verdict == X509_V_ERR_HOSTNAME_MISMATCH || verdict == X509_V_ERR_IP_ADDRESS_MISMATCH) {
    throw TlsFailure{"its certificate is not for " + quote(server_name_) +
                     "\nhint: " + words_.fix_for_a_name};
  }
  throw TlsFailure{std::string{"its certificate is not trusted: "} + X509_verify_cert_error_string(verdict) +
                   "\nhint: " + words_.fix_for_trust};
}

}  // namespace troth::net
