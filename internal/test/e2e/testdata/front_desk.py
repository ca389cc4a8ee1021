"""A front desk made of other people's code: prints each webhook whose signature holds, and each e-mail, as JSON."""
import base64, email, email.policy, hmac, http.server, json, logging, ssl, sys

from aiosmtpd.controller import Controller
from aiosmtpd.smtp import AuthResult

secret, certificate, key = base64.b64decode(sys.argv[1]), sys.argv[2], sys.argv[3]
logging.disable(logging.WARNING)


def show(to, text):
    sys.stdout.write(json.dumps({"to": to, "text": text}) + "\n")
    sys.stdout.flush()


class Hook(http.server.BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["content-length"]))
        signed = f"{self.headers['webhook-id']}.{self.headers['webhook-timestamp']}.".encode() + body
        good = self.headers["webhook-signature"] == "v1," + base64.b64encode(hmac.digest(secret, signed, "sha256")).decode()
        if good:
            show(self.path, json.loads(body)["text"])
        self.send_response(204 if good else 401)
        self.end_headers()


class Inbox:
    async def handle_DATA(self, server, session, envelope):
        message = email.message_from_bytes(envelope.content, policy=email.policy.strict)
        show(envelope.rcpt_tos[0], f"Subject: {message['subject']}\n{message.get_content()}")
        return "250 OK"


def log_in(server, session, envelope, mechanism, given):
    return AuthResult(success=(given.login, given.password) == (b"pona", b"letmein"), handled=False)


tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
tls.load_cert_chain(certificate, key)
Controller(Inbox(), hostname="192.0.2.2", port=587, server_hostname="mail", tls_context=tls, require_starttls=True, ready_timeout=30,
           auth_required=True, authenticator=log_in, auth_exclude_mechanism=sys.argv[4:]).start()
http.server.socket.getfqdn = lambda name: name  # there is no DNS here
hooks = http.server.ThreadingHTTPServer(("192.0.2.2", 8443), Hook)
hooks.socket = tls.wrap_socket(hooks.socket, server_side=True)
show("ready", "")
hooks.serve_forever()
