"""A Hub on loopback that answers the calls which `huggingface_hub` makes for model repositories.

Routes and payloads follow the client's `hf_api.py`, `_commit_api.py`, `lfs.py` and `file_download.py`. Large files go
by Git LFS. Xet, which the client prefers, is a binary protocol with a storage service of its own, and is left out.
"""

import base64
import hashlib
import json
import re
import threading
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit

import yaml

USER, TOKEN = "owner", "hf_stand_in_write_token"
REPO = r"([\w.-]+/[\w.-]+)"


class Refusal(Exception):
    def __init__(self, status, message, code="", commit=""):
        self.reply = status, {"error": message}, {"X-Error-Message": message, "X-Error-Code": code}
        if commit:
            self.reply[2]["X-Repo-Commit"] = commit


@dataclass
class Commit:
    sha: str
    message: str
    files: dict


@dataclass
class Repo:
    private: bool
    commits: list = field(default_factory=list)

    def add(self, message, files):
        self.commits.append(
            Commit(hashlib.sha1(f"{id(self)} {len(self.commits)}".encode()).hexdigest(), message, files)
        )
        return self.commits[-1]


def is_large(path):
    return path.endswith((".safetensors", ".bin", ".pt", ".pth"))


def object_id(path, content):
    if is_large(path):
        return hashlib.sha256(content).hexdigest()
    return hashlib.sha1(b"blob %d\0" % len(content) + content).hexdigest()


def metadata_errors(card):
    """The Hub's rules for the fields that our cards have."""
    block = re.match(r"\s*---\n(.*?)\n---\n", card, re.DOTALL)
    try:
        data = yaml.safe_load(block[1]) or {} if block else {}
    except yaml.YAMLError as error:
        return [str(error)]
    errors = [f'"{name}" must not be null' for name, value in data.items() if value is None]
    if not re.fullmatch(r"[\w.-]+(/[\w.-]+)?", data.get("base_model") or "none"):
        errors.append(f'"base_model" with value "{data["base_model"]}" is not valid')
    if not all(isinstance(tag, str) for tag in data.get("tags") or []):
        errors.append('"tags" must be strings')
    return errors


class Handler(BaseHTTPRequestHandler):
    def log_message(self, *args):
        pass

    def answer(self):
        hub, path = self.server, urlsplit(self.path).path
        self.body = self.rfile.read(int(self.headers.get("Content-Length") or 0))
        hub.requests.append((self.command, path))
        try:
            for method, pattern, route in self.ROUTES:
                if self.command in method and (match := re.fullmatch(pattern, path)):
                    status, body, headers = route(self, *(unquote(part or "") for part in match.groups()))
                    break
            else:
                hub.unknown.append((self.command, path))
                raise Refusal(404, "The stand-in has no such route")
        except Refusal as refusal:
            status, body, headers = refusal.reply
        body = body if isinstance(body, bytes) else json.dumps(body).encode()
        self.send_response(status)
        for name, value in {**headers, "Content-Length": len(body)}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(b"" if self.command == "HEAD" else body)

    do_GET = do_HEAD = do_POST = do_PUT = answer

    @property
    def signed_in(self):
        return self.headers.get("Authorization") == f"Bearer {TOKEN}"

    def check_token(self):
        if not self.signed_in:
            raise Refusal(401, "Invalid credentials in Authorization header")

    def find(self, name, revision):
        repo = self.server.repos.get(name)
        if repo is None or (repo.private and not self.signed_in):
            raise Refusal(404 if self.signed_in else 401, "Repository not found", "RepoNotFound")
        for commit in reversed(repo.commits):
            if revision in ("", "main", commit.sha):
                return commit
        raise Refusal(404, "Invalid rev id", "RevisionNotFound")

    def create(self):
        self.check_token()
        asked = json.loads(self.body)
        name = f"{asked['organization'] or USER}/{asked['name']}"
        if name in self.server.repos:
            return 409, {"error": "You already created this model repo", "url": f"{self.server.url}/{name}"}, {}
        self.server.repos[name] = Repo(asked.get("visibility") == "private")
        self.server.repos[name].add("initial commit", {})
        return 200, {"url": f"{self.server.url}/{name}"}, {}

    def validate(self):
        errors = metadata_errors(json.loads(self.body)["content"])
        return 400 if errors else 200, {"errors": [{"message": error} for error in errors], "warnings": []}, {}

    def preupload(self, name, revision):
        self.check_token()
        held = self.find(name, revision).files
        files = [
            {
                "path": path,
                "uploadMode": "lfs" if is_large(path) else "regular",
                "shouldIgnore": False,
                "oid": object_id(path, held[path]) if path in held else None,
            }
            for path in (file["path"] for file in json.loads(self.body)["files"])
        ]
        return 200, {"files": files}, {}

    def batch(self, name):
        self.check_token()
        objects = json.loads(self.body)["objects"]
        for item in objects:
            if item["oid"] not in self.server.objects:
                item["actions"] = {
                    "upload": {"href": f"{self.server.url}/lfs/{item['oid']}"},
                    "verify": {"href": f"{self.server.url}/lfs/verify"},
                }
        return 200, {"transfer": "basic", "objects": objects}, {}

    def upload(self, oid):
        content = self.body[: len(self.body) // 2] if self.server.cuts_uploads else self.body
        if hashlib.sha256(content).hexdigest() != oid:
            raise Refusal(400, "The upload does not match its checksum")
        self.server.objects[oid] = content
        return 200, b"", {}

    def verify(self):
        if json.loads(self.body)["oid"] not in self.server.objects:
            raise Refusal(404, "No such object")
        return 200, {}, {}

    def commit(self, name, revision):
        self.check_token()
        header, *lines = map(json.loads, self.body.splitlines())
        with self.server.lock:
            files = dict(self.find(name, revision).files)
            for line in lines:
                value = line["value"]
                large = line["key"] == "lfsFile"
                files[value["path"]] = (
                    self.server.objects[value["oid"]] if large else base64.b64decode(value["content"])
                )
            sha = self.server.repos[name].add(header["value"]["summary"], files).sha
        return 200, {"commitOid": sha, "commitUrl": f"{self.server.url}/{name}/commit/{sha}"}, {}

    def info(self, name, revision):
        commit = self.find(name, revision)
        return 200, {"id": name, "sha": commit.sha, "siblings": [{"rfilename": path} for path in commit.files]}, {}

    def tree(self, name, revision, folder):
        entries = [
            {"type": "file", "path": path, "size": len(content), "oid": object_id(path, content)}
            for path, content in self.find(name, revision).files.items()
            if not folder or path.startswith(f"{folder}/")
        ]
        if folder and not entries:
            raise Refusal(404, f"{folder} does not exist", "EntryNotFound")
        return 200, entries, {}

    def resolve(self, name, revision, path):
        commit = self.find(name, revision)
        if path not in commit.files:
            raise Refusal(404, "Entry not found", "EntryNotFound", commit.sha)
        content = commit.files[path]
        return 200, content, {"X-Repo-Commit": commit.sha, "ETag": f'"{object_id(path, content)}"'}

    ROUTES = (
        ("POST", "/api/repos/create", create),
        ("POST", "/api/validate-yaml", validate),
        ("POST", f"/api/models/{REPO}/preupload/([^/]+)", preupload),
        ("POST", f"/api/models/{REPO}/commit/([^/]+)", commit),
        ("POST", rf"/{REPO}\.git/info/lfs/objects/batch", batch),
        ("POST", "/lfs/verify", verify),
        ("PUT", r"/lfs/(\w+)", upload),
        ("GET", f"/api/models/{REPO}(?:/revision/([^/]+))?", info),
        ("GET", "/api/models/([^/]+)()", info),  # asked about a name without its owner after a refused creation
        ("GET", f"/api/models/{REPO}/tree/([^/]+)(?:/(.*))?", tree),
        ("GET HEAD", f"/{REPO}/resolve/([^/]+)/(.+)", resolve),
    )


class StandInHub(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.repos, self.objects, self.requests, self.unknown = {}, {}, [], []
        self.cuts_uploads = False
        self.lock = threading.Lock()

    def files(self, name):
        return self.repos[name].commits[-1].files

    def environment(self):
        """What points a new process at this server."""
        switches = ("HF_HUB_DISABLE_XET", "HF_HUB_DISABLE_TELEMETRY")
        return {"HF_ENDPOINT": self.url, "HF_HUB_OFFLINE": "0", **dict.fromkeys(switches, "1")}
