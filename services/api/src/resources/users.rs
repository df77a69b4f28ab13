use mcpward_control::people::{invitations, two_step, users};

use super::{Admin, Created, Many, Nothing, One, Operation, Read, delete, get, patch, post};

pub fn operations() -> Vec<Operation> {
    vec![
        get("/users", "list_users").about("List users.").to(Read, users::list, Many),
        post("/users", "create_user").about("Add or invite a user. Only an owner can add an owner.").to(
            Admin,
            users::create,
            Created,
        ),
        get("/users/{id}", "get_user").about("Read a user.").to(Read, users::get, One),
        patch("/users/{id}", "update_user")
            .about("Change or disable a user. Only an owner can change an owner.")
            .to(Admin, users::update, One),
        delete("/users/{id}", "delete_user")
            .about("Delete a user. Their grants, tokens and rules go with them.")
            .to(Admin, users::delete, Nothing),
        delete("/users/{id}/two-step", "reset_two_step")
            .about("Turn a user's two-step sign-in off, and sign their browsers out. For someone who has lost their codes.")
            .to(Admin, two_step::reset, Nothing),
        get("/invitations", "list_invitations").about("List invitations that have not been accepted.").to(
            Admin,
            invitations::list,
            Many,
        ),
        post("/invitations", "create_invitation")
            .about("Give a user a new link with which to choose a password. It replaces any earlier one.")
            .to(Admin, invitations::create, Created),
        delete("/invitations/{id}", "revoke_invitation").about("Revoke an invitation.").to(
            Admin,
            invitations::revoke,
            Nothing,
        ),
    ]
}
