exports.backend = (url) => require('holdfast/file').file({ url });
